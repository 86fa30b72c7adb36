"""The ask/tell study, its storage and its result."""
