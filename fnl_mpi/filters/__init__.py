"""From observed maps to the filtered sky x."""
