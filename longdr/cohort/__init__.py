"""From tables in any layout to a validated cohort and its person-periods."""
