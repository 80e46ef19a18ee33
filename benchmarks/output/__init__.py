"""Tables, figures and the HTML report, all made from stored results."""
