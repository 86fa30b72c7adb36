"""What does a result say of each constraint at a design?"""
