"""Reading what users give and what their functions return: labels, values and gradients."""
