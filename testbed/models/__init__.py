"""What users send and get back, the same in JSON output, over REST and in the database."""
