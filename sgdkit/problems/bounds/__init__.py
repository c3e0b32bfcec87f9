"""Constants, estimates and certificates, as functions of a problem."""
