"""A problem and a method as a program for the engine."""
