"""Signs in the runs that the surrogate's assumptions do not hold."""
