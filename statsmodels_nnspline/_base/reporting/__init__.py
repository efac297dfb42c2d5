"""What a result shows: its summary and its plots."""
