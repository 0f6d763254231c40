(* For a standby pair: takes all MVs as one message, and only from the newest owner.
   This is contract 2: write contract = 2 under [standby.fence.NAME].
   It is sized for two MVs. For n, the message ends at 2n + 2, the echo at n + 2, and the requests
   and LastMv at n - 1. *)

(* Some compilers pass an array to a block only if both sides name the same type. *)
TYPE
    SteadyloopMessage : ARRAY[0..6] OF LREAL;
END_TYPE
TYPE
    SteadyloopEcho : ARRAY[0..4] OF LREAL;
END_TYPE
TYPE
    SteadyloopRequests : ARRAY[0..1] OF LREAL;
END_TYPE

FUNCTION_BLOCK SteadyloopFence
VAR_INPUT
    (* -2, epoch, sequence; then for each MV, 1 and its value, or 0 and 0 to leave it alone *)
    Message : SteadyloopMessage;
    Permissive : BOOL;
END_VAR
VAR_IN_OUT
    Requests : SteadyloopRequests;
END_VAR
VAR_OUTPUT
    Echo : SteadyloopEcho;              (* -2, the newest epoch and sequence, the MVs in force *)
END_VAR
VAR RETAIN
    (* These outlive a power cut, or an old owner could come back after it. *)
    Epoch : LREAL := 0.0;
    Sequence : LREAL := 0.0;
END_VAR
VAR CONSTANT
    Marker : LREAL := -2.0;
    LastMv : INT := 1;
END_VAR
VAR
    Sound : BOOL;
    Newer : BOOL;
    Mv : INT;
END_VAR

(* A host that is set to contract 1 sends NaN, so nothing else is compared without the marker. *)
IF Message[0] = Marker THEN
    Sound := Message[1] >= 0.0 AND Message[1] <= 9.0E15
        AND Message[2] >= 0.0 AND Message[2] <= 9.0E15;
    FOR Mv := 0 TO LastMv DO
        Sound := Sound AND (Message[2 * Mv + 3] = 0.0 OR Message[2 * Mv + 3] = 1.0)
            AND ABS(Message[2 * Mv + 4]) <= 1.0E12;
    END_FOR;
    Newer := Message[1] > Epoch OR (Message[1] = Epoch AND Message[2] > Sequence);

    IF Sound AND Newer THEN
        Epoch := Message[1];
        Sequence := Message[2];
        FOR Mv := 0 TO LastMv DO
            IF Permissive AND Message[2 * Mv + 3] = 1.0 THEN
                Requests[Mv] := Message[2 * Mv + 4];
            END_IF;
        END_FOR;
    END_IF;
END_IF;

Echo[0] := Marker;
Echo[1] := Epoch;
Echo[2] := Sequence;
FOR Mv := 0 TO LastMv DO
    Echo[Mv + 3] := Requests[Mv];
END_FOR;
END_FUNCTION_BLOCK
