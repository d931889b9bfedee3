"""A search in stages, over real and whole numbers, that runs on workers and resumes."""
