// One block of frame pixels. Positions count pixel edges from the block's own anchors, in the frame and on
// the output, which keeps them small enough for float32. Boxes are (left, top, right, bottom).
//
// The includer defines BLOCK(location, name). operators/gl/instances.py
// fills the attributes in this order.

BLOCK(0, anchors)        // xy in the stack of frames, zw on the output
BLOCK(1, frame_box)
BLOCK(2, output_box)
BLOCK(3, to_output_x)    // rows of a homography, or of a lens's guess; w is the extra row in the lattices
BLOCK(4, to_output_y)    // w is the first row of the block's frame in the stack
BLOCK(5, to_output_w)
BLOCK(6, to_frame_x)     // rows of its inverse
BLOCK(7, to_frame_y)     // w here and below: how far the anchor has followed the shifts, along x and y
BLOCK(8, to_frame_w)
BLOCK(9, range)          // a box around all that a lens and the shifts add to the guess
