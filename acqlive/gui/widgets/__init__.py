"""The fields, labels, plots and dialogs that the window's pages share."""
