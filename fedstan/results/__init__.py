"""Result objects, plots and the report. Internal, but for the classes that `fedstan` exports."""
