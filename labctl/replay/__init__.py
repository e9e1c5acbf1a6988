"""Running a recording through the control code again, and comparing the result with the record."""
