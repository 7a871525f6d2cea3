-- Each point is [seconds ago, messages a second, lag, median latency, 99th percentile].
SELECT pipeline_name AS name, relay_group,
       json_agg(json_build_array(ago, rate, lag, p50, p99) ORDER BY ago DESC) AS points
FROM (
    SELECT pipeline_name, relay_group,
           floor(extract(epoch FROM now()) / 2) * 2 - floor(extract(epoch FROM measured_at) / 2) * 2 AS ago,
           sum(messages)::float8 / 2 AS rate, max(lag) AS lag,
           round(max(latency_p50_seconds)::numeric, 5) AS p50, round(max(latency_p99_seconds)::numeric, 5) AS p99
    FROM tide.pipeline_activity WHERE measured_at > now() - interval '5 minutes' GROUP BY 1, 2, 3
) periods
GROUP BY 1, 2
