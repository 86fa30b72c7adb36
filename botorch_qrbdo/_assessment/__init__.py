"""What the runs say of a design, and which design is best. It knows nothing of rounds or strategies."""
