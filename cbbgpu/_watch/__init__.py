"""What watches a solve: its history, the progress bar and plots."""
