"""The colours of every figure."""

# From Okabe and Ito's palette for colour-blind readers. Shapes and labels repeat what the colours say.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
INK, GREY, PALE = "#222222", "#666666", "#E8E8E8"
