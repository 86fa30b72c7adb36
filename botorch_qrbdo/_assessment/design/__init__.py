"""Which design is best on the surrogate, and how uncertain are its quantiles?"""
