"""What feeds the analysis queue: the microscope, a batch of files, a watched folder, or a resumed session."""
