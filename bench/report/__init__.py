"""From the harness's samples to tables and a chart."""
