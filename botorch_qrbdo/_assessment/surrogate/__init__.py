"""Which model do these runs give?"""
