"""The few plain sentences with which a report opens."""
