"""What exists only for the formats and the keys of earlier releases."""
