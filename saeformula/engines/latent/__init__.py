"""Any list of random terms, for normal responses and by Laplace's method for counts."""
