"""Line-ups of products, tried on the people of a fit: shares, the best design, and the importance of attributes."""
