(* Passes one MV to the setpoint of a slave loop, within the plant's own limits.
   Call it once in every cycle, after the watchdog and the fence. *)
FUNCTION_BLOCK SteadyloopOutput
VAR_INPUT
    Permissive : BOOL;
    Low : LREAL;
    High : LREAL;
    MaxStep : LREAL;            (* per PLC cycle: the rate limit times the cycle time *)
    SlaveAtLow : BOOL;          (* the slave loop cannot follow a lower setpoint *)
    SlaveAtHigh : BOOL;
END_VAR
VAR_IN_OUT
    Request : LREAL;            (* written by Steadyloop, directly or through the fence *)
    Setpoint : LREAL;           (* the slave loop's; the operator's while not permitted *)
END_VAR
VAR_OUTPUT
    Applied : LREAL;            (* the read-back *)
    AtLow : BOOL;               (* the wind-up flags *)
    AtHigh : BOOL;
END_VAR
VAR
    Target : LREAL;
    WasPermitted : BOOL;
END_VAR

Target := Request;
(* Steadyloop sends finite numbers only. Should another client not, the comparisons are false. *)
IF Permissive AND WasPermitted AND Target >= -1.0E12 AND Target <= 1.0E12 THEN
    Target := LIMIT(Low, Target, High);
    Setpoint := LIMIT(Setpoint - MaxStep, Target, Setpoint + MaxStep);
ELSE
    (* Hold, and forget the request, so that none made earlier acts when control is offered. *)
    Request := Setpoint;
END_IF;
WasPermitted := Permissive;

Applied := Setpoint;
AtLow := SlaveAtLow OR Setpoint <= Low;
AtHigh := SlaveAtHigh OR Setpoint >= High;
END_FUNCTION_BLOCK
