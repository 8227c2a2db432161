"""What every layer shares: arrays, parameters, times and error reports."""
