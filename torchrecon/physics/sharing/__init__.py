"""A study whose events or views are shared among the processes of a team. Private."""
