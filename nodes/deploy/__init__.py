"""Put agents on other hosts over SSH, and look after them there."""
