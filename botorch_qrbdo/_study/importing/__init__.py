"""Taking told runs, tables and earlier studies into a study."""
