"""Files and plots. They take arrays or datasets, and are imported lazily."""
