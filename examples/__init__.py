"""Each script runs alone, as `python -m examples.NAME`, and saves its figure under out/."""
