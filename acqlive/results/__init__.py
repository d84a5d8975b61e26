"""What is made of a session's results: figures and charts, the HTML report, and exports."""
