; The part of native programs that is the same for all: the loop over lanes and steps, tests and moves.
; $V, $B and $I are the vector types of instructions.py. A slot is one vector, of 64 bytes.

; A step: its function, its slots, its count, and the next step if it returns 1 and if it returns 0.
%Step = type {ptr, ptr, i64, ptr, ptr}
; A table: its numbers, and how many lines it has.
%Table = type {ptr, i64}

; Run the lanes from %first up to %last, eight at a time. Slot 0 numbers them, and the last slot masks them.
define void @run(ptr %memory, ptr %initial, i64 %size, ptr %steps, i64 %first, i64 %last, ptr %tables) nounwind {
entry:
  br label %group
group:
  %base = phi i64 [%first, %entry], [%next_base, %ended]
  br label %reset
reset:
  %slot = phi i64 [0, %group], [%next_slot, %reset]
  %source = getelementptr double, ptr %initial, i64 %slot
  %number = load double, ptr %source
  %lone = insertelement $V poison, double %number, i32 0
  %everywhere = shufflevector $V %lone, $V poison, <8 x i32> zeroinitializer
  %target = getelementptr $V, ptr %memory, i64 %slot
  store $V %everywhere, ptr %target
  %next_slot = add i64 %slot, 1
  %more_slots = icmp ult i64 %next_slot, %size
  br i1 %more_slots, label %reset, label %number_lanes
number_lanes:
  %base_number = sitofp i64 %base to double
  %lone_base = insertelement $V poison, double %base_number, i32 0
  %bases = shufflevector $V %lone_base, $V poison, <8 x i32> zeroinitializer
  %lanes = fadd $V %bases, <double 0.0, double 1.0, double 2.0, double 3.0, double 4.0, double 5.0, double 6.0, double 7.0>
  store $V %lanes, ptr %memory
  %last_number = sitofp i64 %last to double
  %lone_last = insertelement $V poison, double %last_number, i32 0
  %lasts = shufflevector $V %lone_last, $V poison, <8 x i32> zeroinitializer
  %exist = fcmp olt $V %lanes, %lasts
  %mask = select $B %exist, $V splat (double 1.0), $V zeroinitializer
  store $V %mask, ptr %target
  br label %take
take:
  %step = phi ptr [%steps, %number_lanes], [%next_step, %take]
  %fields = load %Step, ptr %step
  %function = extractvalue %Step %fields, 0
  %slots = extractvalue %Step %fields, 1
  %count = extractvalue %Step %fields, 2
  %answer = call i32 %function(ptr %memory, ptr %slots, i64 %count, ptr %tables)
  %yes = icmp ne i32 %answer, 0
  %if_yes = extractvalue %Step %fields, 3
  %if_no = extractvalue %Step %fields, 4
  %next_step = select i1 %yes, ptr %if_yes, ptr %if_no
  %more_steps = icmp ne ptr %next_step, null
  br i1 %more_steps, label %take, label %ended
ended:
  %next_base = add i64 %base, 8
  %more_lanes = icmp slt i64 %next_base, %last
  br i1 %more_lanes, label %group, label %done
done:
  ret void
}

; Slots: a mask, a flag, and a new mask for the lanes in which both hold. Returns whether there are any.
define i32 @test(ptr %memory, ptr %slots, i64 %count, ptr %tables) nounwind {
  %offsets = load {i32, i32, i32}, ptr %slots
  %mask_offset = extractvalue {i32, i32, i32} %offsets, 0
  %flag_offset = extractvalue {i32, i32, i32} %offsets, 1
  %new_offset = extractvalue {i32, i32, i32} %offsets, 2
  %mask_place = getelementptr i8, ptr %memory, i32 %mask_offset
  %flag_place = getelementptr i8, ptr %memory, i32 %flag_offset
  %new_place = getelementptr i8, ptr %memory, i32 %new_offset
  %mask = load $V, ptr %mask_place
  %flag = load $V, ptr %flag_place
  %flagged = fcmp une $V %flag, zeroinitializer
  %new = select $B %flagged, $V %mask, $V zeroinitializer
  store $V %new, ptr %new_place
  %chosen = fcmp une $V %new, zeroinitializer
  %bits = bitcast $B %chosen to i8
  %any = zext i8 %bits to i32
  ret i32 %any
}

; Slots: a mask, the line's number, the table's number, whether to store, and then %count slots to move.
define i32 @move(ptr %memory, ptr %slots, i64 %count, ptr %tables) nounwind {
entry:
  %head = load {i32, i32, i32, i32}, ptr %slots
  %mask_offset = extractvalue {i32, i32, i32, i32} %head, 0
  %line_offset = extractvalue {i32, i32, i32, i32} %head, 1
  %which = extractvalue {i32, i32, i32, i32} %head, 2
  %direction = extractvalue {i32, i32, i32, i32} %head, 3
  %stores = icmp ne i32 %direction, 0
  %moved = getelementptr i32, ptr %slots, i64 4
  %table_place = getelementptr %Table, ptr %tables, i32 %which
  %table = load %Table, ptr %table_place
  %numbers = extractvalue %Table %table, 0
  %lines = extractvalue %Table %table, 1
  %limit = sitofp i64 %lines to double
  br label %each_lane
each_lane:
  %lane = phi i64 [0, %entry], [%next_lane, %lane_done]
  %own = getelementptr double, ptr %memory, i64 %lane
  %mask_place = getelementptr i8, ptr %own, i32 %mask_offset
  %mask = load double, ptr %mask_place
  %line_place = getelementptr i8, ptr %own, i32 %line_offset
  %line = load double, ptr %line_place
  %active = fcmp une double %mask, 0.0
  %above = fcmp oge double %line, 0.0
  %below = fcmp olt double %line, %limit
  %inside = and i1 %above, %below
  %wanted = and i1 %active, %inside
  br i1 %wanted, label %find_line, label %lane_done
find_line:
  %whole = fptosi double %line to i64
  %skipped = mul i64 %whole, %count
  %row = getelementptr double, ptr %numbers, i64 %skipped
  br label %each_slot
each_slot:
  %column = phi i64 [0, %find_line], [%next_column, %each_slot]
  %offset_place = getelementptr i32, ptr %moved, i64 %column
  %offset = load i32, ptr %offset_place
  %in_memory = getelementptr i8, ptr %own, i32 %offset
  %in_table = getelementptr double, ptr %row, i64 %column
  %from = select i1 %stores, ptr %in_memory, ptr %in_table
  %to = select i1 %stores, ptr %in_table, ptr %in_memory
  %value = load double, ptr %from
  store double %value, ptr %to
  %next_column = add i64 %column, 1
  %more_columns = icmp ult i64 %next_column, %count
  br i1 %more_columns, label %each_slot, label %lane_done
lane_done:
  %next_lane = add i64 %lane, 1
  %more_lanes = icmp ult i64 %next_lane, 8
  br i1 %more_lanes, label %each_lane, label %done
done:
  ret i32 1
}
