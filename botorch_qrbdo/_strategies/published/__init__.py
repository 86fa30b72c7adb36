"""The method of Moustapha, Sudret, Bourinet and Guillaume."""
