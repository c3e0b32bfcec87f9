"""`compare`, which tunes methods on one budget and sets them beside their guarantees."""
