(* An example that wires the blocks for a column with two MVs, in a task of 100 ms. *)
PROGRAM Column
VAR
    (* Steadyloop may write these. Publish Fence for a standby pair, or else Requests: never both. *)
    Watchdog : UDINT;
    Fence : SteadyloopMessage;
    Requests : SteadyloopRequests;

    (* Publish the outputs of these blocks, read-only. *)
    Guard : SteadyloopWatchdog;
    Gate : SteadyloopFence;
    Reflux : SteadyloopOutput;
    Steam : SteadyloopOutput;

    (* Connect these to the operator's panel and the slave loops. *)
    RemoteSwitch : BOOL;
    RefluxSetpoint : LREAL := 1.95;
    RefluxValveShut : BOOL;
    RefluxValveOpen : BOOL;
    SteamSetpoint : LREAL := 1.71;
    SteamValveShut : BOOL;
    SteamValveOpen : BOOL;
END_VAR

Guard(Heartbeat := Watchdog, RemoteSwitch := RemoteSwitch, Timeout := T#180s);
Gate(Message := Fence, Permissive := Guard.Permissive, Requests := Requests);
Reflux(Permissive := Guard.Permissive, Low := 1.5, High := 2.4, MaxStep := 0.01,
       SlaveAtLow := RefluxValveShut, SlaveAtHigh := RefluxValveOpen,
       Request := Requests[0], Setpoint := RefluxSetpoint);
Steam(Permissive := Guard.Permissive, Low := 1.3, High := 2.1, MaxStep := 0.01,
      SlaveAtLow := SteamValveShut, SlaveAtHigh := SteamValveOpen,
      Request := Requests[1], Setpoint := SteamSetpoint);
END_PROGRAM
