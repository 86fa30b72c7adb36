"""Ask and tell, and the result."""
