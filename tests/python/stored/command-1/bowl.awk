{ printf "height = %.17g\n", ($1 - 1) ^ 2 + ($1 * $2 - 2) ^ 2 }
