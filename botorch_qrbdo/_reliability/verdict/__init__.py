"""What a result says of each constraint at a design."""
