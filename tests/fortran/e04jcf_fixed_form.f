C     A caller in the old style: fixed form, EXTERNAL, and no module.
      PROGRAM OLD
      IMPLICIT NONE
      EXTERNAL E04JCF, E04JCP, QUART, X02AJF
      DOUBLE PRECISION X02AJF, X(4), BL(4), BU(4), F, RUSER(1)
      INTEGER NF, IUSER(1), IFAIL
      DATA X /3D0, -1D0, 0D0, 1D0/
      DATA BL /1D0, -2D0, -1D77, 1D0/, BU /3D0, 0D0, 1D77, 3D0/
      IFAIL = 0
      CALL E04JCF(QUART, 4, 9, X, BL, BU, 1D-1, SQRT(X02AJF()), E04JCP,
     +            500, F, NF, IUSER, RUSER, IFAIL)
      WRITE (*, '(I2, F10.7, 4F9.5)') IFAIL, F, X
      END

      SUBROUTINE QUART(N, X, F, IUSER, RUSER, INFORM)
      IMPLICIT NONE
      INTEGER N, IUSER(*), INFORM
      DOUBLE PRECISION X(N), F, RUSER(*)
      F = (X(1) + 10*X(2))**2 + 5*(X(3) - X(4))**2 + (X(2) - 2*X(3))**4
     +    + 10*(X(1) - X(4))**4
      INFORM = 0
      END
