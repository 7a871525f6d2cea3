SELECT 'schedule_overdue_seconds' AS name, NULL AS pipeline, NULL AS direction, coalesce(max(seconds), 0) AS value FROM tide._overdue()
