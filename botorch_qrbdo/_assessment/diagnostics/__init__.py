"""What in the runs speaks against the surrogate's assumptions?"""
