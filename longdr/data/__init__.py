"""From files and databases to a validated cohort and its person-periods."""
