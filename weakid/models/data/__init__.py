"""What a model holds of its data, in memory, counted or in partitions."""
