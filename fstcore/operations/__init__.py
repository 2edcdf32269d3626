"""Operations that make one machine, or a drawing, from others."""
