"""The stages that decide, from the runs so far, what to run next or why to stop."""
