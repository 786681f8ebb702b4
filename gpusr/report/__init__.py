"""The pictures, the plots and the page, drawn from the arrays and facts that they are handed."""
