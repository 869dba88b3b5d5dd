"""What variances are made of: leverage adjustments, neighbours, blocks of time and leave-out sums."""
