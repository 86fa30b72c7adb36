"""The ask/tell loop, its result and its storage."""
