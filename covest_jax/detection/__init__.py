"""The update of `Detector`, and the smoother that it has of its own."""
