g3 1 1 0	# problem tank
 2 2 1 1 0 	# vars, constraints, objectives, ranges, eqns
 1 1 0 0 0 0	# nonlinear constrs, objs; ccons: lin, nonlin, nd, nzlb
 0 0	# network constraints: nonlinear, linear
 2 2 2 	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 0 0 0 	# discrete variables: binary, integer, nonlinear (b,c,o)
 4 2 	# nonzeros in Jacobian, obj. gradient
 11 6	# max name lengths: constraints, variables
 1 0 0 0 0	# common exprs: b,c,o,c1,o1
V2 0 0	#lid
o2	#*
n3.141592653589793
o5	#^
v0	#radius
n2
C0	#sheet
o0	#+
o2	#*
n2
v2	#lid
o2	#*
o2	#*
n6.283185307179586
v0	#radius
v1	#height
C1	#slenderness
n0
O0 1	#volume
o2	#*
v2	#lid
v1	#height
x2	# initial guess
0 1	#radius
1 1.5	#height
r	#2 ranges (rhs's)
1 12.5	#sheet
0 0.125 2.75	#slenderness
b	#2 bounds (on variables)
0 0.25 1.5	#radius
2 0.5	#height
k1	#intermediate Jacobian column lengths
2
J0 2	#sheet
0 0
1 0
J1 2	#slenderness
0 -1.5
1 1
G0 2	#volume
0 0
1 0
