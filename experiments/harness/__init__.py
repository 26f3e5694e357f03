"""What the studies share: scans, tuning, kept runs, statistics, tables and figures."""
