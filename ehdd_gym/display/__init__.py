"""How results are shown. `tables` loads rich and `pictures` loads Matplotlib, so import each where it is used."""
