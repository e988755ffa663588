C     A caller of Powell's code, and then of E04JCF. Both must make
C     the same run. IPRINT is read.
      PROGRAM OLD
      IMPLICIT DOUBLE PRECISION (A-H,O-Z)
      DIMENSION X(3),XL(3),XU(3),W(1),IU(1)
      COMMON /TALLY/ TOTAL,NCALLS
      EXTERNAL OBJ,E04JCP
      DATA XL/3*-2D0/,XU/3*0.9D0/
      READ (*,*) IPRINT
      DO 20 K=1,2
         TOTAL=0
         NCALLS=0
         DO 10 I=1,3
            X(I)=-1
   10    CONTINUE
         IFAIL=0
         IF (K.EQ.1) CALL BOBYQA(3,7,X,XL,XU,.2D0,1D-6,IPRINT,900,W)
         IF (K.EQ.2) CALL E04JCF(OBJ,3,7,X,XL,XU,.2D0,1D-6,E04JCP,900,
     +      F,NF,IU,W,IFAIL)
         WRITE (*,'(A,I5,4ES25.17)') 'RUN',NCALLS,TOTAL,X
   20 CONTINUE
      END

      SUBROUTINE CALFUN(N,X,F)
      IMPLICIT DOUBLE PRECISION (A-H,O-Z)
      DIMENSION X(*)
      COMMON /TALLY/ TOTAL,NCALLS
      F=0
      DO 10 I=2,N
         F=F+9*(X(I)-X(I-1)**2)**2+(1-X(I-1))**2
   10 CONTINUE
      TOTAL=TOTAL+F
      NCALLS=NCALLS+1
      END

      SUBROUTINE OBJ(N,X,F,IU,RU,INFORM)
      IMPLICIT DOUBLE PRECISION (A-H,O-Z)
      DIMENSION X(N),IU(*),RU(*)
      CALL CALFUN(N,X,F)
      END
