"""Files and plots. Imported lazily."""
