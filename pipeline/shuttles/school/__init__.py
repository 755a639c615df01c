"""School shuttles from students' location traces, after Tong et al., "Last-Mile School Shuttle Planning".

fixes -> stays -> commutes -> profiles -> sites -> graph -> a solver -> seating -> outputs

`plan` runs the steps in that order. Everything before `outputs` knows where children live, and so
logs and raises nothing but counts.
"""
