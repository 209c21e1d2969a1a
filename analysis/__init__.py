"""Theory, demodulation, fits, file readers and figures. Nothing here touches an instrument."""
