-- Which of the messages with the ids $4 relay group $2 of pipeline $1, named $3, has parked or dead-lettered.
SELECT message_id, true AS is_parked FROM tide.parked WHERE pipeline_id = $1 AND relay_group = $2 AND message_id = ANY ($4)
UNION ALL
SELECT message_id, false FROM tide.dead_letters
WHERE message_id = ANY ($4) AND pipeline_name = $3 AND relay_group = $2 AND was_delivered IS NOT TRUE AND NOT is_read_again
